"""Network data, DC matrices and case loading."""
