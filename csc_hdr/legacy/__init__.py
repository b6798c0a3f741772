"""All that only opens the files of earlier releases. Each module is imported when one is met."""
