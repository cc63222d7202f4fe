//go:build linux

package state

// Setup is what the boots of one instance have done besides applying its bundle.
type Setup struct {
	// Instance is the instance's id, if it was known. Machine is the DMI UUID,
	// or else the machine id.
	Instance string `json:"instance,omitempty"`
	Machine  string `json:"machine,omitempty"`
	// Done names the jobs that are done once an instance, and are finished.
	Done []string `json:"done,omitempty"`
	// Begun names the jobs that only a first boot may begin, and that this instance's did.
	Begun []string `json:"begun,omitempty"`
	// Cards holds the MAC addresses for which the network was set up.
	Cards []string `json:"cards,omitempty"`
	// Seed is how to find the local source that gave the network, if one did.
	Seed string `json:"seed,omitempty"`
	// Warnings are those of the latest boot.
	Warnings []string `json:"warnings,omitempty"`
}
