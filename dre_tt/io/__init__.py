"""Problems from users' files, and gains for other programs."""
