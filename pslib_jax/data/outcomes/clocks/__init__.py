"""Times that were rounded, or seen only at visits."""
