package main

import (
	"errors"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/verify"
)

func policyInitCommand(c *console) *cobra.Command {
	standalone, rotation := false, false
	cmd := &cobra.Command{
		Use:   "init PUBKEY...",
		Short: "Print a policy that trusts these keys",
		Long: `Print a policy that trusts each of the keys with everything, and shows the other settings as comments.
The keys are written into it, so it works wherever it is saved.

PUBKEY is a file of SSH or PEM public keys, a file from keygen, minisign, signify or
gpg --export, or - for standard input.`,
		Example: `  textar-agent policy init ops.pub > policy.yaml
  textar-agent policy init ~/.ssh/id_ed25519.pub kms.pem > policy.yaml
  textar-agent policy init --standalone ops.pub > policy.yaml
  textar-agent policy init --rotation new.pub > keys.yaml
  gpg --export ops@example.org | textar-agent policy init - ci.pub > policy.yaml`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("PUBKEY is missing, and keygen makes one")
			}
			return oneStdin(args...)
		},
		RunE: func(_ *cobra.Command, args []string) error {
			keys, err := readTemplateKeys(c, args)
			if err != nil {
				return err
			}
			template := policy.Template
			if standalone {
				template = policy.StandaloneTemplate
			} else if rotation {
				template = policy.RotationTemplate
			}
			text, err := template(keys...)
			if err != nil {
				return err
			}
			return outputFile{path: "-"}.writeBytes(c, text)
		},
	}
	cmd.Flags().BoolVar(&standalone, "standalone", false, "for an image without cloud-init: also set up the network, host name, root size and SSH host keys")
	cmd.Flags().BoolVar(&rotation, "rotation", false, "print no policy, but a file for pack that replaces the keys of running machines")
	cmd.MarkFlagsMutuallyExclusive("standalone", "rotation")
	return cmd
}

// readTemplateKeys names each key after its file, and lists it once.
func readTemplateKeys(c *console, args []string) ([]policy.TemplateKey, error) {
	var list []policy.TemplateKey
	seen := map[string]bool{}
	for _, arg := range args {
		keys, err := c.parseKeyFile(arg, verify.ParseKeys)
		if err != nil {
			return nil, err
		}
		name := strings.TrimSuffix(filepath.Base(arg), filepath.Ext(arg))
		for _, key := range keys {
			if seen[key.Text()] {
				continue
			}
			seen[key.Text()] = true
			if err := key.Usable(time.Now()); err != nil {
				c.warnf("%s: signatures by key %s will count for nothing: %v", inputName(arg), key.ID(), err)
			}
			listed := policy.TemplateKey{Name: name, Key: key}
			if arg == "-" || strings.EqualFold(name, "key") {
				listed.Name = key.ID() // "signed by key key" would tell nobody anything
			}
			list = append(list, listed)
		}
	}
	return list, nil
}
