"""What a user looks at: plots, the explorer, the report, and display in notebooks."""
