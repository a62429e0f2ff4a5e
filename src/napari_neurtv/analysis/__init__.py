"""What is made from a result: metrics, orientation, sweeps and pictures for display."""
