"""What readers share: parsed records, their origins, a file's format and its columns' roles."""
