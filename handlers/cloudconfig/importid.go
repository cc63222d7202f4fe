package cloudconfig

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/host/login"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// maxKeyList bounds what a service may send for one id.
const maxKeyList = 1 << 20

// An importID names an account whose public keys are to be fetched.
type importID struct {
	at            value
	service, name string // the service is "gh" or "lp"
}

func (id importID) String() string { return id.service + ":" + id.name }

// importIDs reads ssh_import_id.
func (v value) importIDs() (ids []importID) {
	for _, item := range v.commaList() {
		service, name, prefixed := strings.Cut(item.Raw(), ":")
		if !prefixed {
			service, name = "lp", service
		}
		// People write "gh: alice", which inside quotes still means the same.
		switch name = strings.TrimSpace(name); {
		case name == "None" && !prefixed: // a placeholder that many files keep
			item.warn("imports nothing; remove it")
		case service != "gh" && service != "lp", !yamldoc.IsWord(name, "-_.+"), name[0] == '.', len(name) > 100:
			item.Fail("is not an id; write gh:NAME for GitHub, or lp:NAME for Launchpad")
		default:
			ids = append(ids, importID{item, service, name})
		}
	}
	return ids
}

// importKeysModule is the second half of ssh_import_id, and has no keys of its
// own. It comes after the trust store, and before anything else that may fail.
func importKeysModule() module {
	return module{nil, dispatch.Late, func(fields) config { return importKeys{} }}
}

type importKeys struct{}

func (importKeys) plan(p *planner) {
	for _, u := range p.importers {
		for _, own := range byPart(u.imports, func(id importID) int { return id.at.partIndex() }) {
			p.importKeys(u, own)
		}
	}
}

func (p *planner) importKeys(u *user, ids []importID) {
	at := u.at.near(ids[0].at)
	var names, hosts []string
	var marks string
	for _, id := range ids {
		names, marks = append(names, id.String()), marks+login.ImportMark+id.String()+"\n"
		if host, _ := p.outside.keyList(id); !slices.Contains(hosts, host) {
			hosts = append(hosts, host)
		}
	}
	// Only the whole bundle tells where the keys go, so these are filled in afterwards.
	var fetched []string
	var files []dispatch.File
	creates, forecast := make([]string, 1), make([]dispatch.File, 1)
	p.afterwards(func(p *planner) {
		file := p.authorizedKeysFile(at, u.Account)
		files = provision.KeyFiles(p.root, u.Account, file, func(old string) string { return provision.AddKeys(old, fetched) })
		creates[0], forecast[0] = file.Path[1:], dispatch.File{Path: file.Path[1:], Edit: func(old []byte) ([]byte, error) {
			return []byte(textedit.EndLine(string(old)) + marks), nil
		}}
	})

	outside := p.outside
	p.act(at, dispatch.Action{
		ID: "ssh_import_id/" + u.Name, Input: provision.Input(names...), Drifted: u.isNew, Creates: creates, Forecast: forecast,
		Summary: fmt.Sprintf("fetch the SSH keys of %s from %s, for %s", listed(names), strings.Join(hosts, " and "), u.Name),
		Run: provision.WithTools(func(t provision.Tools) error {
			// One id that fails must not keep the others' owners out.
			var failures error
			for _, id := range ids {
				keys, err := outside.fetchKeys(t, id)
				fetched, failures = append(fetched, keys...), errors.Join(failures, err)
			}
			if len(fetched) == 0 {
				return failures
			}
			return errors.Join(failures, t.WriteFiles(t.Ctx, files...))
		}),
	})
}

// keyList returns the host that lists an id's keys, and the URL of the list.
func (s services) keyList(id importID) (host, url string) {
	if id.service == "gh" {
		return s.github, "https://" + s.github + "/" + id.name + ".keys"
	}
	return s.launchpadKeys, "https://" + s.launchpadKeys + "/~" + id.name + "/+sshkeys"
}

// fetchKeys returns lines for authorized_keys. Each is printed afresh from the
// decoded key, so that the service can add no option and no text.
func (s services) fetchKeys(t provision.Tools, id importID) (lines []string, err error) {
	host, url := s.keyList(id)
	body, err := s.download(t, url, fetch.Options{MaxSize: maxKeyList})
	if status := fetch.Status(err); status == http.StatusNotFound || status == http.StatusGone {
		return nil, fmt.Errorf("%s: %s has no such account; check the name", id, host)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", id, err)
	}
	for line := range strings.Lines(string(body)) {
		key, _, options, _, err := ssh.ParseAuthorizedKey([]byte(line))
		if _, isCertificate := key.(*ssh.Certificate); err == nil && options == nil && !isCertificate {
			lines = append(lines, strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))+" # ssh-import-id "+id.String())
		} else if strings.TrimSpace(line) != "" {
			t.Logf("%s: a line that is not a plain public key is left out", id)
		}
	}
	if lines == nil {
		return nil, fmt.Errorf("%s: %s lists no SSH key for it; add one there", id, host)
	}
	return lines, nil
}
