"""Users' numbers and labels, checked and put in order."""
