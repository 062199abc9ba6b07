"""Who was studied, and how their series were made."""
