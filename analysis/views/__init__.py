"""What all results share: sections, tables, figures, intervals and cautions."""
