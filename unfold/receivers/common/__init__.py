"""What the receivers share: their interface, their results, and the front end."""
