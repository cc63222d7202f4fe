//go:build linux

package cloud

// Exoscale serves CloudStack's layout at the usual address.
func Exoscale() Platform { return cloudStackLayout("Exoscale", "/1.0/") }
