"""Say who was studied, and how their series were made."""
