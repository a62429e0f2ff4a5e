"""What is to be restored: axis roles, and the way from a record and choices to a problem."""
