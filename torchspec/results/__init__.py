"""What a fit returns: fields, statuses, tables and derived quantities."""
