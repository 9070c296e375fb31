//go:build e2e

package e2e

import (
	"strings"
	"testing"
)

const inside = "version: 1\ncache: {dir: inside, staleIfError: 0s}\nupstreams: [{name: " + upstreamName + "}]\n"

func TestAirGap(t *testing.T) {
	w := newWorld(t, append(clientTools, "cosign", "skopeo", "gpg", "nsenter")...)
	policy, images := w.publishFormats()
	export := []string{"sealgate", "export", "--config", w.write("outside.yaml", []byte(outside+policy)), "--output", "images.tar"}
	for name := range images {
		export = append(export, upstreamName+"/"+name+":v1")
	}
	w.run(export...)

	in := w.beyondTheGap()
	in.fails("connection refused", "skopeo", "inspect", "docker://"+upstreamName+"/bundle:v1")
	config := in.write("inside.yaml", []byte(inside+policy))
	in.serve(config, "--offline")
	in.run("sealgate", "import", "--config", config, "images.tar") // beside the running server

	registriesConf := example("clients/podman/registries.conf")
	docker, podman := in.docker([]byte("{}")), in.podman(registriesConf)
	for name := range images {
		in.run(docker.with("pull", viaProxy+"/"+name+":v1")...)
		in.run(podman.with("pull", upstreamName+"/"+name+":v1")...)
	}
	in.fails("offline", docker.with("pull", viaProxy+"/unsigned:v1")...)

	// podman checks the platform's own signature, so this shows that children's signatures crossed too.
	in.run(in.podman(registriesConf).with("pull", "--signature-policy", in.signedBy("vendor"), upstreamName+"/simple:v1")...)
	for name, flag := range map[string]string{"bundle": "--new-bundle-format=true", "sigtag": "--new-bundle-format=false"} {
		in.run(cosignVerify.with(flag, viaProxy+"/"+name+":v1")...)
		in.run(cosignVerify.with(flag, viaProxy+"/"+name+"@"+images[name].Children[1].Digest.String())...)
	}

	if raw := in.run("skopeo", "inspect", "--raw", "oci-archive:images.tar:"+upstreamName+"/notary:v1"); raw != string(images["notary"].Raw) {
		t.Errorf("skopeo read another manifest from the archive: %s", raw)
	}
	in.run("skopeo", "--insecure-policy", "copy", "--all", "oci-archive:images.tar:"+upstreamName+"/notary:v1", "dir:copied")
}

func TestImportOtherToolsLayouts(t *testing.T) {
	w := newWorld(t, "cosign", "skopeo", "gpg", "oras")
	policy, images := w.publishFormats()
	config := w.write("inside.yaml", []byte(inside+policy))
	w.run("oras", "cp", "-r", "--to-oci-layout", upstreamName+"/notary:v1", "oras-notary:v1")
	w.run("oras", "cp", "-r", "--to-oci-layout", upstreamName+"/bundle:v1", "oras-bundle:v1")
	w.run("oras", "cp", "--to-oci-layout", upstreamName+"/bundle:v1", "oras-bare:v1")
	w.run("cosign", "save", "--dir", "cosign-sigtag", upstreamName+"/sigtag:v1")
	w.run("cosign", "save", "--dir", "cosign-bundle", upstreamName+"/bundle:v1")

	w.fails("--name", "sealgate", "import", "--config", config, "oras-notary")
	w.fails("no signature by release", "sealgate", "import", "--config", config, "--name", upstreamName+"/bare", "oras-bare")
	for _, layout := range []struct{ dir, name, image string }{
		{"oras-notary", "notary", "notary"}, {"oras-bundle", "from-oras", "bundle"},
		{"cosign-sigtag", "sigtag:v1", "sigtag"}, {"cosign-bundle", "from-cosign:v1", "bundle"},
	} {
		w.run("sealgate", "import", "--config", config, "--name", upstreamName+"/"+layout.name, layout.dir)
		name := upstreamName + "/" + strings.TrimSuffix(layout.name, ":v1") + ":v1"
		if verdict := w.run("sealgate", "verify", "--config", config, "--offline", name); !strings.Contains(verdict, images[layout.image].Digest.String()) {
			t.Errorf("%s: %s", layout.dir, verdict)
		}
	}
}
