"""The job behind `torchbidir detect`: run a receiver over a recording, and say whether it worked."""
