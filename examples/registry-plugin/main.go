// Command registry-plugin is the distribution registry with Sealgate's policy applied to manifest pulls:
//
//	SEALGATE_CONFIG=sealgate.yaml SEALGATE_PUBLISHERS=ci registry-plugin serve registry.yaml
//
// The first upstream in sealgate.yaml gives the registry's own name.
package main

import (
	"log"
	"os"
	"strings"

	"github.com/distribution/distribution/v3/registry"
	_ "github.com/distribution/distribution/v3/registry/auth/htpasswd"
	_ "github.com/distribution/distribution/v3/registry/auth/token"
	_ "github.com/distribution/distribution/v3/registry/storage/driver/filesystem"

	"github.com/sealgate/sealgate/config"
	"github.com/sealgate/sealgate/middleware/registryplugin"
)

func main() {
	c, err := config.Load(os.Getenv("SEALGATE_CONFIG"))
	if err != nil {
		log.Fatal(err)
	}
	err = registryplugin.Register("sealgate", registryplugin.Options{
		Host: c.Proxy.Upstreams[0].Name, Policy: c.Proxy.Policy, Formats: c.Proxy.Formats, VerdictTTL: c.Proxy.Cache.VerdictTTL,
		Publishers: strings.Fields(os.Getenv("SEALGATE_PUBLISHERS")),
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := registry.RootCmd.Execute(); err != nil {
		log.Fatal(err)
	}
}
