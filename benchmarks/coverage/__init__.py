"""How often each method's 95% interval holds the truth."""
