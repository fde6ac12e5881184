"""What leaves the daemon: messages, topics, the MQTT client and its spool."""
