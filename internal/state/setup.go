//go:build linux

package state

import "strings"

// Setup is what the boots of one instance have done besides applying its bundle.
type Setup struct {
	// Instance is the instance's id, if it was known. Machine is the DMI UUID,
	// or else the machine id.
	Instance string `json:"instance,omitempty"`
	Machine  string `json:"machine,omitempty"`
	// First is set until the instance's first boot has ended.
	First bool `json:"first,omitempty"`
	// Records holds what the policy's jobs have finished, under names of their choosing.
	Records map[string]string `json:"records,omitempty"`
	// Warnings are those of the latest boot.
	Warnings []string `json:"warnings,omitempty"`

	// Older agents wrote these in place of Records. Reading the state converts them.
	Done  []string `json:"done,omitempty"`
	Begun []string `json:"begun,omitempty"`
	Cards []string `json:"cards,omitempty"`
	Seed  string   `json:"seed,omitempty"`
}

// The records that more than their own job has to know.
const (
	// DoneByOlderAgent is the value under the name of a job that such an agent finished.
	DoneByOlderAgent = "done by an older agent"
	// FreshKeysRecord says that the image's host keys have been removed.
	FreshKeysRecord = "boot.host_keys: fresh"
	// ImageHostnameRecord holds the name that the platform has set, and the one that the image had.
	ImageHostnameRecord = "image.hostname"
	// CardsRecord holds the MAC addresses for which the network was set up.
	CardsRecord = "network.cards"
	// SeedRecord says how to find the local source that gave the network, if one did.
	SeedRecord = "network.seed"
)

// BegunRecord names the record which says that an instance's first boot has begun a job.
func BegunRecord(job string) string { return job + " begun" }

// Record stores the records of a job.
func (s *Setup) Record(records map[string]string) {
	for name, value := range records {
		if s.Records == nil {
			s.Records = map[string]string{}
		}
		if value == "" {
			delete(s.Records, name)
		} else {
			s.Records[name] = value
		}
	}
}

func (s *Setup) convert() {
	for _, name := range s.Done {
		s.Record(map[string]string{name: DoneByOlderAgent})
	}
	for _, name := range s.Begun {
		s.Record(map[string]string{BegunRecord(name): DoneByOlderAgent})
	}
	if s.Cards != nil || s.Seed != "" {
		s.Record(map[string]string{CardsRecord: strings.Join(s.Cards, " "), SeedRecord: s.Seed})
	}
	s.Done, s.Begun, s.Cards, s.Seed = nil, nil, nil, ""
}

// Claims is the stored form of dispatch.Claims.
type Claims struct {
	Hostname     bool     `json:"hostname,omitempty"`
	KeepHostname bool     `json:"keep_hostname,omitempty"`
	Network      bool     `json:"network,omitempty"`
	SSHKeys      bool     `json:"ssh_keys,omitempty"`
	HostKeys     bool     `json:"host_keys,omitempty"`
	Growth       bool     `json:"growth,omitempty"`
	DefaultUser  string   `json:"default_user,omitempty"`
	Users        []string `json:"users,omitempty"`
}
