"""The networks. Each gives partial derivatives at sites, and pulls gradients back."""
