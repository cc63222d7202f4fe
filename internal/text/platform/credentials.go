package platform

// CredentialDirs returns the directories in which systemd looks for a credential,
// in order: those that the machine was started with, and then the stores.
func CredentialDirs() []string {
	return []string{"/run/credentials/@system", "/run/host/credentials", "/etc/credstore", "/run/credstore", "/usr/local/lib/credstore", "/usr/lib/credstore"}
}

// CredentialFiles returns the paths at which systemd looks for a credential that
// may be encrypted, in order.
func CredentialFiles(name string) (paths []string) {
	encrypted := []string{
		"/run/credentials/@encrypted", "/etc/credstore.encrypted", "/run/credstore.encrypted",
		"/usr/local/lib/credstore.encrypted", "/usr/lib/credstore.encrypted",
	}
	for _, dir := range append(CredentialDirs(), encrypted...) {
		paths = append(paths, dir+"/"+name)
	}
	return paths
}
