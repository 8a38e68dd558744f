"""The XML that clients send, and the XML that they are served."""
