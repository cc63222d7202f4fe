package sshd

import (
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/suggest"
)

// Fault returns a mistake that keeps sshd from starting, or "". It knows only
// the commonest, since each version and vendor has keywords of its own.
func (c *Config) Fault() string {
	switches := strings.Fields("passwordauthentication pubkeyauthentication kbdinteractiveauthentication challengeresponseauthentication " +
		"permitemptypasswords usepam strictmodes x11forwarding")
	global := globalOnly()
	common := slices.Concat(switches, global, strings.Fields("permitrootlogin authenticationmethods authorizedkeysfile authorizedkeysfile2 "+
		"allowusers allowgroups denyusers denygroups maxauthtries clientaliveinterval clientalivecountmax allowtcpforwarding"))
	rootLogins := strings.Fields("yes no prohibit-password without-password forced-commands-only")
	for _, d := range c.Directives {
		var why string
		switch {
		case d.Match != nil && slices.Contains(global, d.Key):
			why = "may not stand in a Match block"
		case slices.Contains(switches, d.Key) && !d.Is("yes") && !d.Is("no"):
			why = "must be yes or no"
		case d.Key == "permitrootlogin" && !slices.ContainsFunc(rootLogins, d.Is):
			why = "must be yes, no, prohibit-password or forced-commands-only"
		case !slices.Contains(common, d.Key) && slices.ContainsFunc(common, func(key string) bool { return suggest.Misspells(d.Key, key) }):
			why = "is misspelt"
		default:
			continue
		}
		return fmt.Sprintf("%s in /%s %s", d.Line[:strings.IndexAny(d.Line, " \t=")], d.File, why)
	}
	return ""
}
