"""What an aggregator does with its cohort's set: dispatch inside it, and share it out."""
