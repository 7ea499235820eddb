"""5G NR: the format of a PUSCH slot, and the way from its LLRs to its bits."""
