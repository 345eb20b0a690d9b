"""Messages: any bytes, coded and spread over many bursts. docs/message-format.md specifies them."""
