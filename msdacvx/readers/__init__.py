"""Reading tables, sample sheets and gene sets as users save them."""
