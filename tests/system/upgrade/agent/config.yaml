system_prompt: You are a clerk.
