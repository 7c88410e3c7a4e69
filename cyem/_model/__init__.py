"""What the user asked for, checked: the SDE, its functions and the options."""
