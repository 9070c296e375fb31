# Put your public key in config/cosign.pub, edit config/sealgate.yaml, and run: docker compose up --build
services:
  sealgate:
    build: ../../..
    ports:
      - 127.0.0.1:5000:5000
    volumes:
      - ./config:/etc/sealgate:ro # the folder, so that a file which an editor replaces is seen
      - cache:/var/cache/sealgate
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 35s
    restart: unless-stopped
volumes:
  cache:
