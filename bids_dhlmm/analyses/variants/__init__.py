"""Keep what each variant leaves for the joint test, and write the page that joins them."""
