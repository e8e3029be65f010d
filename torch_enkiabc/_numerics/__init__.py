"""Small algorithms that several packages need, each written once."""
