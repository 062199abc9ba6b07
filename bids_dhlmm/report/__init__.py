"""Write the figures and the HTML pages."""
