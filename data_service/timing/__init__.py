"""Reply times that do not depend on the rows."""
