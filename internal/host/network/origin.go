package network

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

// An origin says where a configuration came from. It is part of the name of
// each file that the agent writes, which is how a later run knows them.
type origin string

const (
	image    origin = "" // any file that the agent did not write
	signed   origin = "signed"
	platform origin = "platform"
	fallback origin = "dhcp"
	// plain is a daemon's own file that came as an entry of a signed bundle.
	plain origin = "plain"
)

// The daemons read neither of these files. They tell later boots what a signed
// bundle has settled, so that unsigned data does not undo it.
const (
	recordDir    = "etc/network"
	disabledFile = recordDir + "/00-textar-signed-disabled"
	plainRecord  = recordDir + "/textar-bundle-files"
)

const netplanDir = "etc/netplan"

// rank orders files as networkd does, where the first that matches wins. A
// signed file comes before the platform's, both come before the 10 of netplan
// and cloud-init, and the fallback comes last. One card goes before a pattern.
func (o origin) rank(l *link) int {
	rank := map[origin]int{signed: 3, platform: 5, fallback: 98}[o]
	if l.pattern() {
		rank++
	}
	return rank
}

// stem returns the name of a link's files, without the suffix.
func (o origin) stem(l *link) string { return fmt.Sprintf("%02d-textar-%s-%s", o.rank(l), o, l.ID) }

func originOf(file string) origin {
	name := strings.TrimLeft(path.Base(file), "0123456789")
	for _, o := range []origin{signed, platform, fallback} {
		if strings.HasPrefix(name, "-textar-"+string(o)+"-") {
			return o
		}
	}
	return image
}

func (o origin) describe() string {
	return map[origin]string{signed: "the signed network-config", platform: "the platform's network data", fallback: "the DHCP fallback"}[o]
}

func (o origin) header() string {
	return "# Written by textar-agent from " + o.describe() + ". Changes may be lost.\n"
}

func (o origin) newFile() *iniWriter { return &iniWriter{text: []byte(o.header())} }

// written returns the files that the agent has written from any of the origins.
func (s *System) written(origins ...origin) (files []string) {
	for _, dir := range []string{networkdDir, keyfileDir, netplanDir, recordDir, waitOnlineDir} {
		for _, file := range s.list("", dir) {
			from := originOf(file)
			// A file that hides one of netplan's has to bear that file's name.
			if strings.HasPrefix(file, networkdDir+"/10-netplan-") && strings.HasPrefix(string(s.read(file)), signed.header()) {
				from = signed
			}
			if slices.Contains(origins, from) {
				files = append(files, file)
			}
		}
	}
	return files
}

// bundleFiles returns the daemons' own files that came with a bundle.
func (s *System) bundleFiles() []string { return strings.Split(string(s.read(plainRecord)), "\n") }

// markSigned tells the files that came with a bundle from the image's.
func (s *System) markSigned() {
	files := s.bundleFiles()
	for i, c := range s.claims {
		if c.origin == image && !c.automatic && slices.Contains(files, c.file) {
			s.claims[i].origin = plain
		}
	}
}

func (s *System) claimsFrom(origins ...origin) []claim {
	return filter(s.claims, func(c claim) bool { return slices.Contains(origins, c.origin) })
}
