"""Say whether a finding holds without each site, and without some people."""
