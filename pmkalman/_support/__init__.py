"""What every layer may use: version differences, messages, and facts about the machine."""
