"""Say how large a finding is in people who had no part in finding it."""
