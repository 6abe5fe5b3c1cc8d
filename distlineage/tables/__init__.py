"""Text files and workbooks, whatever they hold."""
