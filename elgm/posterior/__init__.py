"""What a fit knows. It draws, summarises and evaluates."""
