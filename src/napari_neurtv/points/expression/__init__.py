"""What only gene expression needs: a factor model that links the genes."""
