"""The case study of the APEx paper: tuning entity resolution on private pairs."""
