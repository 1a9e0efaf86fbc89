"""Problems in the semi-infinite form, each with its search behind it."""
