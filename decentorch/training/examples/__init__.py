"""From the data flags to examples."""
