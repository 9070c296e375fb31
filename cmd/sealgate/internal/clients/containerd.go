package clients

import (
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// defaultHosts is the folder for every registry that has none of its own.
const defaultHosts = "_default"

type containerd struct{ target }

func (c containerd) Setup() string {
	var out strings.Builder
	out.WriteString("# The proxy is the server and there is no other host, so there is nothing to fall back to.\n")
	fmt.Fprintf(&out, "server = %s\ncapabilities = [\"pull\", \"resolve\"]\n", quote(c.url.String()))
	if c.CA != "" {
		fmt.Fprintf(&out, "ca = %s\n", quote(c.CA))
	}
	if c.Cert != "" {
		fmt.Fprintf(&out, "client = [[%s, %s]]\n", quote(c.Cert), quote(c.Key))
	}
	if c.User != "" {
		fmt.Fprintf(&out, "\n[header]\nAuthorization = \"Basic %s\"\n", base64.StdEncoding.EncodeToString([]byte(c.User+":"+c.Password)))
	}
	out.WriteString("\n# containerd 1.6 ignores the whole file unless this table is there.\n[host]\n")
	return out.String()
}

func (c containerd) Notes() []string {
	return slices.Concat(
		[]string{"Save this as /etc/containerd/certs.d/_default/hosts.toml, and in any registry's own folder beside _default."},
		c.accessNotes(),
		[]string{"The files count only if config.toml sets the registry config_path to their folder alone, or ctr is given --hosts-dir."},
	)
}

// Check takes a config.toml, a hosts.toml, or the folder that holds either, or a folder of registries' folders.
func (c containerd) Check(path string) (_ Findings, err error) {
	for _, name := range []string{"config.toml", "hosts.toml"} {
		if within := filepath.Join(path, name); fileExists(within) {
			path = within
		}
	}
	var found Findings
	switch {
	case isFolder(filepath.Join(path, "certs.d")):
		err = checkConfigNames(filepath.Join(path, "config.toml"), filepath.Join(path, "certs.d"), &found)
	case isFolder(path):
		err = errors.Join(checkConfigBeside(path, &found), c.checkFolder(path, &found))
	case isDaemonConfig(path):
		err = c.checkDaemon(path, &found)
	default:
		err = c.checkFile(path, &found)
	}
	return found, err
}

func (c containerd) checkDaemon(configFile string, found *Findings) error {
	folder, err := hostsFolderOf(configFile, found)
	switch {
	case err != nil || folder == "":
		return err
	case !isFolder(folder):
		found.add(configFile, "config_path is %s, which is not a folder, so every registry is reached directly", folder)
		return nil
	}
	return c.checkFolder(folder, found)
}

// checkConfigBeside finds out whether containerd reads a folder, if that lies where its config.toml does.
func checkConfigBeside(folder string, found *Findings) error {
	folder, err := filepath.Abs(folder)
	if err != nil {
		return err
	}
	configFile := filepath.Join(filepath.Dir(folder), "config.toml")
	if !fileExists(configFile) && filepath.Base(filepath.Dir(folder)) != "containerd" {
		return nil
	}
	return checkConfigNames(configFile, folder, found)
}

func checkConfigNames(configFile, folder string, found *Findings) error {
	if !fileExists(configFile) {
		found.add(configFile, "it is missing, so no config_path makes containerd read %s", folder)
		return nil
	}
	named, err := hostsFolderOf(configFile, found)
	if named != "" && !sameFolder(named, folder) {
		found.add(configFile, "config_path is %s, so containerd does not read %s", named, folder)
	}
	return err
}

func sameFolder(a, b string) bool {
	first, errFirst := os.Stat(a)
	second, errSecond := os.Stat(b)
	return errFirst == nil && errSecond == nil && os.SameFile(first, second)
}

// folderOf is how containerd spells a registry's folder. It also reads one that is spelt as the registry is.
func folderOf(registry string) string {
	if colon := strings.LastIndexByte(registry, ':'); colon > 0 {
		return registry[:colon] + "_" + registry[colon+1:] + "_"
	}
	return registry
}

func (c containerd) isDirect(folder string) bool {
	return slices.ContainsFunc(c.direct, func(registry string) bool { return folderOf(registry) == folderOf(folder) })
}

func (c containerd) isProxys(folder string) bool {
	return c.isProxy(folder) || folder == folderOf(c.url.Host)
}

func (c containerd) checkFolder(path string, found *Findings) error {
	entries, err := os.ReadDir(path)
	if err != nil {
		return err
	}
	covered := map[string]bool{}
	for _, entry := range entries {
		dir := filepath.Join(path, entry.Name())
		if !isFolder(dir) || c.isDirect(entry.Name()) {
			continue
		}
		covered[folderOf(entry.Name())] = true
		if name := filepath.Join(dir, "hosts.toml"); fileExists(name) {
			err = errors.Join(err, c.checkFile(name, found))
		} else if !c.isProxys(entry.Name()) {
			found.add(dir, "there is no hosts.toml, so this registry is reached directly")
		}
	}
	if covered[defaultHosts] {
		return err
	}
	for _, u := range c.upstreams {
		if !covered[folderOf(u.Name)] && !isPattern(u) {
			found.add(path, "there is no %s/hosts.toml, so it is reached directly", u.Name)
		}
	}
	found.add(path, "there is no _default/hosts.toml, so any registry without a folder is reached directly")
	return err
}
