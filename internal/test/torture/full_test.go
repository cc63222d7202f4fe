//go:build linux && torture

package torture

const full = true
