"""The "Restore" dock: `workbench` is its model, and the panels are its views."""
