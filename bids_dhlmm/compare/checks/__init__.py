"""What follows a test: does it predict in other people, and does it hold without some?"""
