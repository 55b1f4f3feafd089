"""What is tested beside the loop: failures after each interval, and audits of the steps and of the Jacobian."""
