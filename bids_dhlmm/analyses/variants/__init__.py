"""What a variant leaves for the joint test, and the page that joins them."""
