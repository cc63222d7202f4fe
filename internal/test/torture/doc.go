//go:build linux

// Package torture tests the agent's promises under kills, faults and bad input,
// mostly through the real binary. By default each test runs a quick, seeded
// share. The build tag torture selects the full counts, and -v shows the figures.
package torture
