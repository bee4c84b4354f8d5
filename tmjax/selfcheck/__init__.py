"""What `tmjax check` measures: whether the devices give known answers, and how fast they sample."""
