"""Parts of a model that do not return to zero: a line on a continuum, an edge, and a free-form background."""
