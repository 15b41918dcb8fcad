"""What a checkpoint or a manifest keeps of a plan, and how the plan is rebuilt from that."""
