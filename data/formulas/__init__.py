"""From the text of a formula to its columns on a panel's rows."""
