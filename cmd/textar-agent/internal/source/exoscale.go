//go:build linux

package source

import "strings"

func onExoscale(m *Machine) bool { return strings.HasPrefix(m.dmi("product_name"), "Exoscale") }

// newExoscale returns a client of CloudStack's layout, which Exoscale serves at a fixed address.
func newExoscale(s *service) provider { return cloudStack{s, "/1.0/"} }
