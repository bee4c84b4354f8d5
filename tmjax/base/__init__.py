"""Small tools that every other package may use. None of them knows of extremes."""
